//! What the search for one unit's multipliers aims at.

pub struct Aim {
    pub target: Vec<f64>,
    /// Cells whose multiplier does not move and whose misfit is ignored.
    pub frozen: Vec<bool>,
    /// Half the width of the box.
    pub limits: Vec<f64>,
    /// The usual size of the Hessian's diagonal, which scales the ridge.
    pub stiffness: Vec<f64>,
    pub size: f64,
    /// The largest misfit to accept.
    pub goal: f64,
    /// The largest multiplier that other units add to the predictor.
    pub outside: f64,
    /// Whether the first multiplier scales every weight by its exponential.
    pub first_scales: bool,
    /// Whether it does so exactly, with no bound in the way.
    pub is_rescalable: bool,
    /// Whether to go on however slowly it goes, because no other method can take over.
    pub is_patient: bool,
    /// Whether the start is no earlier answer to nearly the same question.
    pub is_fresh: bool,
}
