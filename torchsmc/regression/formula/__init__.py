"""Formulas in the notation of Wilkinson and Rogers (1973), as R has it. They are never run."""
