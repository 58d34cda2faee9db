"""From tokens to logits and on to new tokens."""
