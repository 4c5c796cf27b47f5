"""The colours of every picture. ``paper.mplstyle`` repeats them for a user's own plots."""

# From the palette of Okabe and Ito, which stays apart under the common kinds of colour blindness:
# blue, vermilion, green, orange, sky blue and purple.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7")
INK = "#333333"
GRID = "#E6E6E6"
