"""The live page of ``gm-bluesky monitor``.

`watch` keeps the page's three parts up to date: the open runs (`followed`, with `trace` and
`spectrum`), the past runs and the queue (`lists`). `server` sends them to the script in `static`.
"""
