"""The risk desk: the pages on which a risk manager reviews, controls and explains."""
