"""The kernel compiler, and compiled CPU loops. Other devices run their twins in torch."""
