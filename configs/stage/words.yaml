# The source stage's model with another language model, classes or unknown words. See docs/classes.md.
defaults: [words_schema, _self_]
