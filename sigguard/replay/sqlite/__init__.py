"""The SQLite store, which the workers of one host share.

A write goes from `store.py` through `connection.py`, which waits for locks, and `loss_detector.py`
to the statements in `file.py`. What waits for the disk is left to `maintenance.py`.
"""
