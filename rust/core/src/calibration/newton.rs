//! Newton's steps: one that stays inside the box, and one unit's share of a joint one.

use faer::Mat;

use super::aim::Aim;
use crate::dense::{Factor, add_scaled, dot};
use crate::lanes::vectorized;

/// As a share of the Hessian's usual diagonal. Where tables disagree on a total they share, the
/// dual falls along a line without curvature, and a step should follow it to the wall at once.
const RIDGE: f64 = 1e-11;

/// Lowers the quadratic model at `at` over the `free` cells. A multiplier that meets the box stops
/// there and the others go on. Returns the step and the factor of those still free.
pub fn boxed_step(
    aim: &Aim,
    at: &[f64],
    gradient: &[f64],
    hessian: &Mat<f64>,
    free: Vec<usize>,
) -> (Vec<f64>, Factor) {
    let ridge = |j: usize| if aim.limits[j].is_finite() { RIDGE * aim.stiffness[j] } else { 0.0 };
    let mut factor = Factor::new(hessian, free, ridge);
    // Along a Newton step, the model's gradient in the free cells only shrinks.
    let (mut step, mut left) = (vec![0.0; at.len()], 1.0);
    loop {
        let mut downhill: Vec<f64> = gradient.iter().map(|g| -left * g).collect();
        factor.solve(&mut downhill);
        let room = |j: usize| {
            let wall = aim.limits[j].copysign(downhill[j]);
            ((wall - at[j] - step[j]) / downhill[j]).max(0.0)
        };
        let moving = factor.kept().iter().filter(|&&j| downhill[j] != 0.0);
        let blocked = moving.map(|&j| (room(j), j)).min_by(|a, b| a.0.total_cmp(&b.0));
        let Some((share, cell)) = blocked.filter(|&(share, _)| share < 1.0) else {
            add_scaled(1.0, &downhill, &mut step);
            return (step, factor);
        };
        add_scaled(share, &downhill, &mut step);
        left *= 1.0 - share;
        factor.remove(cell);
    }
}

/// Adds to `sum` the Hessian over the coarser cells, when those in `factor` keep up with them.
/// Returns how the unit's own multipliers answer a change in each coarser one.
pub fn eliminate(hessian: &Mat<f64>, factor: &Factor, sum: &mut Mat<f64>) -> Vec<Vec<f64>> {
    let own = hessian.ncols() - sum.ncols();
    let response = |j: usize| {
        let mut response: Vec<f64> =
            hessian.col_as_slice(own + j)[..own].iter().map(|h| -h).collect();
        factor.solve(&mut response);
        vectorized(
            #[inline(always)]
            || {
                for i in 0..=j {
                    let column = hessian.col_as_slice(own + i);
                    sum[(i, j)] += column[own + j] + dot(&column[..own], &response);
                    sum[(j, i)] = sum[(i, j)];
                }
            },
        );
        response
    };
    (0..hessian.ncols() - own).map(response).collect()
}
