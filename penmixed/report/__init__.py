"""Tables and plots. matplotlib and tabulate are imported on first use."""
