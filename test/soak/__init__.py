"""`./dev soak`: a long mixed load that looks for hangs, leaks, races and divergence.

    servers.py    the master, its replica, and what shows that one has failed
    workloads.py  the clients, each of which checks its own replies
    chores.py     what an operator does meanwhile
    checks.py     what is checked while the clients rest: equal copies, and no leak
    run.py        the threads, their deadlines and the budget of CPU time

The seed fixes each client's choices, but not how the clients interleave.
"""
