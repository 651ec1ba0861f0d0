# Six hours of children and adults who are learning English, with their lexicon (OpenSLR 101).
name: speechocean762
importer: speechocean
urls:
  - https://www.openslr.org/resources/101/speechocean762.tar.gz
  - https://openslr.elda.org/resources/101/speechocean762.tar.gz
