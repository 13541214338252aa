"""PDF documents, through ReportLab. All text is taken as text, never as markup."""
