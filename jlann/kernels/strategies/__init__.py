"""A kernel for each way of searching. The planner chooses one, and only that one is compiled.

All take the same arguments: the index with its counts of rows and removals, the job, the allowed
and the excluded rows, room to work in, and the turns `start` to `stop` of the job to answer.
All return the number of a query that is not finite, or -1.
"""
