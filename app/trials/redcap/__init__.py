"""A trial's link to a REDCap project, and drafts that start from a project's dictionary.

An admin's `links` save `requests.LinkSettings`, which `mapping` fits to the protocol and the
project. When `schedule` says that a link is due, the worker runs one cycle of `sync`. Whatever that
will not decide becomes one of the `differences`, for the site to settle.
"""
