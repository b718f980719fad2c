"""What is said of a fit: inference, cautions, tables and plots."""
