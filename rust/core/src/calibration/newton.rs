//! A damped Newton step that stays inside the box.

use faer::Mat;

use super::aim::Aim;
use crate::dense::{Factor, add_scaled, product};

/// Lowers the quadratic model at `at` over the `free` cells. A multiplier that meets the box stops
/// there and the others go on. Returns the step and the factor of those still free.
pub fn boxed_step(
    aim: &Aim,
    at: &[f64],
    gradient: &[f64],
    hessian: &Mat<f64>,
    damping: f64,
    mut free: Vec<usize>,
) -> (Vec<f64>, Factor) {
    let mut step = vec![0.0; at.len()];
    let mut downhill: Vec<f64> = gradient.iter().map(|g| -g).collect();
    loop {
        let factor = Factor::new(hessian, free.clone(), |j| damping * aim.stiffness[j]);
        factor.solve(&mut downhill);
        let room = |j: usize| {
            let wall = aim.limits[j].copysign(downhill[j]);
            ((wall - at[j] - step[j]) / downhill[j]).max(0.0)
        };
        let moving = free.iter().filter(|&&j| downhill[j] != 0.0);
        let blocked = moving.map(|&j| (room(j), j)).min_by(|a, b| a.0.total_cmp(&b.0));
        let Some((share, cell)) = blocked.filter(|&(share, _)| share < 1.0) else {
            add_scaled(1.0, &downhill, &mut step);
            return (step, factor);
        };
        add_scaled(share, &downhill, &mut step);
        free.retain(|&j| j != cell);
        let bend = product(&hessian.submatrix(0, 0, at.len(), at.len()).to_owned(), &step);
        for (j, downhill) in downhill.iter_mut().enumerate() {
            *downhill = -(gradient[j] + bend[j] + damping * aim.stiffness[j] * step[j]);
        }
    }
}
