"""A step as data: a tree of branches over arithmetic, which runs on numbers and on boxes."""
