# @package _global_
# The sizes that the recipe has.
