"""Every figure, and the HTML report. The commands use these; none is public."""
