"""The pages, by who uses them. Each names its roles, as the API's routes do."""
