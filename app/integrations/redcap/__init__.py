"""REDCap as it is: its dictionaries, its records and its API. Nothing here knows of a trial."""
