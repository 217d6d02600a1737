"""The page of `vid2dae lab`. Nothing here is public, and nothing here computes a result.

`serving` opens the port, `routes` answers the page in `static/`, and a `session` holds the open file. The
`analysis` runs in a `worker` process, so that it can be stopped at any point.
"""
