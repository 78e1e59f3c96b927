"""The simulations and timings behind the manual's tables. Run ``python -m benchmarks --list``.

``designs.py``
    What is drawn: columns, outcomes, the designs that several tables share, and the real data.
``measures.py``
    What is measured, and how it is written in a cell.
``peers.py``
    What we are compared with: textbook fits, other packages and R.
``tables/``
    A module for each subject, with its own designs, its targets and its rows. These import the
    modules above, and never one another.
``running.py``
    The options of a run, the replicates, and the cache.
``snapshot.py``
    A developer's tool, and no table.

To add a table, write a function of a ``Run`` that returns its rows, and mark it with ``@table``.
"""
