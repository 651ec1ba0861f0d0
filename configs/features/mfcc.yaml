kind: mfcc
