"""Charts, the audit PDF and downloads. They present what `app.analysis` computes."""
