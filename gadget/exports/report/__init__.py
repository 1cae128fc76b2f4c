"""One self-contained HTML page that shows a result and how it came about."""
