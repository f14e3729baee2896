"""What breakers, tap changers and through-faults share: things that happen one at a time, and are counted.

A device tells of them singly (`events`), or by a running total (`counter`), or both ways. `tally` joins the two so that
nothing counts twice. `aspect` takes a kind's readings through them one instant at a time, so batches do not matter.
"""
