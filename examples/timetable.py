"""Give each exam a slot: no student may have two at once, and few should have two on one day.

With a file name as its argument, it also saves the problem. examples/timetable.json was made that way.
"""

import itertools
import sys
from collections import Counter

import gpukcsp

SLOTS = [f"{day} {time}" for day in ("Mon", "Tue", "Wed") for time in ("am", "pm")]
STUDENTS = {  # how many take each combination of exams
    ("algebra", "physics", "chemistry"): 14,
    ("algebra", "computing", "statistics"): 11,
    ("biology", "chemistry", "statistics"): 9,
    ("history", "french", "music"): 8,
    ("algebra", "physics", "computing", "music"): 5,
    ("history", "statistics", "french", "biology"): 4,
    ("physics", "biology", "history"): 3,
    ("chemistry", "french", "computing"): 2,
}

builder = gpukcsp.ProblemBuilder("min")
for exam in sorted({exam for exams in STUDENTS for exam in exams}):
    builder.add_variable(exam, SLOTS)

shared = Counter()
for exams, students in STUDENTS.items():
    shared.update(dict.fromkeys(itertools.combinations(sorted(exams), 2), students))
for pair, students in shared.items():
    builder.add_predicate(pair, lambda a, b: a != b, hard=True, name=" and ".join(pair) + " apart")
    builder.add_predicate(pair, lambda a, b: a[:3] != b[:3], weight=students, name=" and ".join(pair) + " on two days")
builder.add_table(["chemistry"], allowed=[["Tue am"], ["Wed am"]], hard=True, name="the lab is free")
builder.add_clause({"music": "Wed pm"}, weight=3, name="the hall is free")

problem = builder.build()
if len(sys.argv) > 1:
    gpukcsp.write(problem, sys.argv[1])

result = gpukcsp.solve(problem, seed=1)
print(f"{result.status}: cost {result.objective}")
for exam, slot in sorted(result.assignment.items(), key=lambda item: SLOTS.index(item[1])):
    print(f"  {slot}  {exam}")
for constraint in problem.violated(result.assignment):
    print(f"given up, at a cost of {constraint['lost']}: {constraint['name']}")
