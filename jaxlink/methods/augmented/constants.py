"""Every tuning constant of `augmented`, with its reason.

None of them can make the estimates inconsistent: the review corrects any working model.
"""

# The working model. A penalty is the precision of a normal prior on a coefficient, which is in log
# odds for one standard deviation of its column. A review seldom holds more than a few dozen false
# links, so a term is shrunk the harder, the less it is expected to matter.

LEVEL_PENALTY = 0.05  # all but free: the review's share of true links sets it
SCORE_PENALTY = 0.1  # a score often separates the links almost fully
SCORE_BEND_PENALTY = 0.5  # and is nearly linear in the log odds, if the linker's model is sound
PREDICTOR_PENALTY = 0.3  # the user chose these because they predict
MODEL_PREDICTOR_PENALTY = 1.0  # a model offers many, most of them idle
COVARIATE_PENALTY, SQUARE_PENALTY = 1.5, 3.0  # error rates differ by group, but seldom by much
# The evidence already holds what the response should say, so these only mend its errors.
RESPONSE_PENALTY = 4.0
RESPONSE_BY_COVARIATE_PENALTY, RESPONSE_BY_SQUARE_PENALTY = 5.0, 10.0
CURVED_RESPONSE_PENALTY = 12.0
# In standard deviations. Rare dummies and outliers would otherwise get a coefficient almost free.
FARTHEST_COVARIATE = 3.0
# Rounds of weighting the decisions of reviewers who err. Any π will do, so they stop early.
REWEIGHTINGS = 3
# False links inflate the naive residual spread, which blunts the evidence until it is refitted.
PILOT_ROUNDS = 2
LEAST_TRUST = 0.1  # the weight of a link that looks false, in the search for a missed curve

# The weights of augmented:weighted

# They are linear between knots, which lie a quarter of the score's standard deviation apart.
KNOTS, FARTHEST_KNOT = 33, 4.0
# They count in full if they promise this share of the unweighted variance, and fade to 1 as it
# rises to the second. A small gain is not worth the assumption about the score.
FULL_AT, NONE_AT = 0.7, 0.9
LOWEST_LEVEL = 0.05  # a quadratic can fall below zero at the edge of the data
# The review may move the level by this share. Any more is the noise of a few reviews at a rare x.
MOST_BY_REVIEW = 0.5
# A stratum's mean score is shrunk as if it had this many more links of the overall mean.
LINKS_FOR_A_STRATUM = 50

# The variance

MORE_FALSE_LINKS = 2  # as in the "plus four" interval for a proportion, which adds two of each kind
ENOUGH_FALSE_LINKS = 24  # about here that allowance fades, as the sandwich alone begins to hold
# The variance may rest on a few false links that look true, or lie far out. It gains so many.
MORE_HEAVY_REVIEWS = 0.5
# The working model shrinks a score's slope, so it doubts the sure links more than it should.
ALLOWED_WITH_A_SCORE = 0.5
MOST_ALLOWED = 1.0  # of a count's own variance
