"""A trial's link to a REDCap project, and drafts that start from a project's dictionary.

An admin's `links` save `requests.LinkSettings`, which `mapping` fits to the protocol and the
project. When `schedule` says that a link is due, the worker runs one cycle of `sync`: `follow_up`
compares the records that are patients already, `intake` enrols new ones, and `write_back` tells
REDCap. Whatever they will not decide becomes one of the `differences`, for `settling` by the site.
"""
