"""From a `log_prob` to a `Form`: record it, lower it to scalar terms, assemble and try those."""
