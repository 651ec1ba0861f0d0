name: mini_librispeech
importer: librispeech
