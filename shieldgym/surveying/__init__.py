"""What a model shows of itself before it has a grid."""
