"""Simulated time. Tasks are plain blocking code, and one runs at a time, so a seed decides everything."""

import heapq
import itertools
import random
from collections import Counter

from greenlet import getcurrent, greenlet

EPOCH_S = 1_700_000_000.0


class World:
    def __init__(self, seed, trace=None):
        """`trace` is called with a line for each event."""
        self.random = random.Random(seed)
        self.now = EPOCH_S
        self.events = Counter()
        self._trace = trace
        self._scheduler = getcurrent()
        self._tasks = []
        self._agenda = []
        self._order = itertools.count()

    def note(self, event, detail=""):
        self.events[event] += 1
        if self._trace:
            self._trace(f"{self.now - EPOCH_S:8.3f}  {event}  {detail}")

    def chance(self, probability):
        return self.random.random() < probability

    def after(self, delay_s, action):
        """`action` must not sleep."""
        heapq.heappush(self._agenda, (self.now + delay_s, next(self._order), action))

    def spawn(self, task, delay_s=0.0):
        self._tasks.append(greenlet(task, self._scheduler))
        self.after(delay_s, self._tasks[-1].switch)

    def sleep(self, seconds):
        """Let everything else run meanwhile. What a task raises comes out of the owner's sleep."""
        agenda, until = self._agenda, self.now + seconds
        if agenda and agenda[0][0] <= until and (task := getcurrent()) is not self._scheduler:
            self.after(seconds, task.switch)
            self._scheduler.switch()
            return
        # The owner's own wake-up is on the agenda too, so that no task runs past it.
        if agenda and agenda[0][0] <= until:
            self.after(seconds, None)
            while True:
                self.now, _, action = heapq.heappop(agenda)
                if action is None:
                    break
                action()
        self.now = until

    def end(self):
        for task in self._tasks:
            task.throw()
