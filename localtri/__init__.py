"""Long conversations with a local model, under a fixed KV budget."""
