"""How the tests of `auto` judge many seeds.

Rounding sends a long run down another path, so each processor draws its own sample of runs. A test
must therefore decide alike for almost any seeds. Runs are made lazily, and a test stops once it is
decided: a rare failure costs the runs up to the first one.
"""


def mostly(outcomes):
    """Tell whether most outcomes are true, by reading on until one kind leads by 8.

    By the gambler's ruin, this errs with a chance of 3⁻⁸ = 0.00015 if three in four are true.
    """
    lead = 0
    for outcome in outcomes:
        lead += 1 if outcome else -1
        if abs(lead) == 8:
            return lead > 0
    return False
