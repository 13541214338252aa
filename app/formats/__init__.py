"""How text, tables and charts are written for people and their spreadsheets."""
