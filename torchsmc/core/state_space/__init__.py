"""Series whose hidden state is random, and the particle filters that follow it."""
