"""Whether a solve has converged. One test says yes, and every other can only refuse.

Let u* be a root near u. By the mean value theorem F(u) = F' (u - u*), so an error of at most e in each entry gives

    |F_i(u)| <= (|F'| e)_i + nu_i    in every row i,                                                                (1)

where nu is the noise of evaluating F. Conversely, let (1) hold with e = tau |u|. Then u solves exactly the linearised
equations whose coefficients differ from those of F' by the relative amount tau, and whose load differs by nu (Oettli
and Prager, Numer. Math. 6, 1964). So (1) bounds the backward error. It holds or fails alike in any units of an equation
or a field, and it reads only F and u. ``backward_error.py`` tests it, and ``core/noise.py`` measures nu.

(1) is necessary, and is not sufficient in three ways. Each has a check that refuses.

- The user has asked for |F| <= rtol |F(u0)| too, which keeps a short time step accurate. Only |F| <= |nu| excuses that.
- The forward error can be the condition number times tau. So the next correction must be within e, or within the
  error that nu causes. ``stopping.py`` makes these two checks.
- e and nu grow with u, so an iterate that has diverged along a null vector satisfies (1). ``runaway.py`` finds that.

A field whose solution is zero has e = 0 there, and never satisfies (1) on its way. ``zero_fields.py`` proposes the zero
itself, which is then tested as any iterate is.
"""
