"""What a fit returns: labelled estimates, warnings and prediction."""
