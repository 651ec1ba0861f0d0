# CMU's AN4: spelled names, addresses and numbers from 84 speakers.
name: an4
importer: sphinx
urls:
  - https://huggingface.co/datasets/espnet/an4/resolve/main/an4_sphere.tar.gz
  - https://dldata-public.s3.us-east-2.amazonaws.com/an4_sphere.tar.gz
