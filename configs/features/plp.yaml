kind: plp
