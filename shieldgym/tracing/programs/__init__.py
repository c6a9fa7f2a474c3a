"""A traced step as data: a tree of branches over arithmetic, which runs on points and on boxes."""
