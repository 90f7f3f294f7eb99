"""What a fit returns, and its summaries and diagnostics."""
