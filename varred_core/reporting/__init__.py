"""The report, and its forms: JSON, text for a terminal, and a page."""
