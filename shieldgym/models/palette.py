"""The colours of every picture: Okabe and Ito's, which colour-blind readers can tell apart."""

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
VERMILION = "#D55E00"
YELLOW = "#F0E442"
DISTINCT = (BLUE, ORANGE, GREEN, PINK, SKY, VERMILION, YELLOW)

DARK = "#2B2D42"
GREY = "#8D939B"
LIGHT = "#DDE5EC"
WHITE = "#FFFFFF"
