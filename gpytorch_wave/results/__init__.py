"""What a fit returns: estimates, their errors, doubts, and the file format."""
