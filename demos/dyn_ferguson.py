"""Dyn and Ferguson's example: three totals on the unit square, and their Table 5.1."""

import shapely

import fem_fit as ff

regions = [shapely.box(0.5, 0.5, 1, 1), shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 0.5)]
totals, square = ff.Totals(regions, [4, 8, 2]), ff.Box([0, 0], [1, 1])

print(" n  u(0.5, 0)  u(0, 0.5)")
for n in (8, 16, 24, 32):
    fit = ff.fit(totals, domain=square, space=ff.Lagrange(degree=1, size=1 / n))
    print(f"{n:2}  {fit([0.5, 0]):9.3f}  {fit([0, 0.5]):9.3f}")

jor = ff.fit(totals, domain=square, space=fit.space, solver="jor")
print(f"The paper's own iteration differs by {abs(jor([0.5, 0]) - fit([0.5, 0])):.0e}")
fit.write("three_totals.png")
