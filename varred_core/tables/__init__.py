"""CSV files, as spreadsheets and people save and open them."""
