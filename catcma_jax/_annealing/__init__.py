"""The distribution over orders and subsets: a centre, and the moves from it that promise most.

It is simulated annealing (Kirkpatrick et al., 1983), by generations: the best row becomes the new
centre if it is better, or else by chance. Three things make it need fewer evaluations:

- A model learns what each feature of a point adds to the score, such as two items side by side.
- Each row takes the most promising of up to 16 random moves. Some rows take any, and explore.
- A point that was evaluated lately is passed over.

Begin with `annealer.py`. The functions here work on one run, without lanes, unless they say
otherwise. A point has N codes, and F features in D descriptions.
"""
