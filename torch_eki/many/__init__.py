"""Many small inversions of one model, each with its own data, solved side by side.

Inside this package the problems are the last axis, so that the algebra on each one's small matrices is elementwise.
It then needs no LAPACK call and no synchronisation, and no problem can touch another.
"""
