"""From messages to tokens, and from tokens to the events of an answer."""
