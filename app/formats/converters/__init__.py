"""Turns xls, ods, SPSS, Stata and SAS files into plain cells, in a process of its own.

Their libraries are compiled code, which a damaged file can crash, or make ask for any amount of
memory. So `app.formats.tables.converted` runs this package as a child with limits. It imports
nothing else of the application, and starts quickly.
"""
