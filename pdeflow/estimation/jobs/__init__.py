"""Long runs as queued, saved and continuable jobs on groups of ranks.

A *run* is one call of a function such as `estimate`. It consists of numbered *jobs*, which do not
depend on each other. The ranks of the *world* are divided into *groups*, each of which holds the
whole problem and takes the next job when it is free. The first rank of a group is its *leader*.

    runner      the set-up of a run, its loop over the jobs, and the gathering of their results
    groups      the division of the ranks, and of the cores among them
    queue       the counters through which the groups share out the jobs
    signals     SIGTERM, SIGUSR1, Ctrl-C and the time limit
    progress    the bar or the log lines
    lock        one run to a folder
    journal     a file for each job, and the checkpoints of those that are unfinished

Nothing here knows what a job computes. A new kind of job is a subclass of `runner.Jobs`.
"""
