"""From a model's name to its checkpoint, and from the checkpoint to a decoder."""
