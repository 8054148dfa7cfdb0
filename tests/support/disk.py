"""A stand-in for the thread that a link gives its journal."""

from collections import deque
from concurrent.futures import Future


class Disk:
    """Does each job at once, unless it is stalled."""

    def __init__(self):
        self.jobs = deque()
        self.is_stalled = False

    def start(self, job):
        self.jobs.append((job, future := Future()))
        self.catch_up()
        return future

    def catch_up(self):
        while self.jobs and not self.is_stalled:
            job, future = self.jobs.popleft()
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
