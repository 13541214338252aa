"""How files are read and written for people and their spreadsheets."""
