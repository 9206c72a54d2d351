//! The multipliers' side of the interior point method: the walls of their box.

/// The distance to a wall, and the force that it exerts. Their product is led to zero.
#[derive(Clone, Copy, Default)]
pub struct Side {
    pub gap: f64,
    pub force: f64,
    /// In turn: the predictor's second-order term, the force aimed at, and the change in force.
    pub pending: f64,
}

impl Side {
    /// Takes the predictor's change in the gap. Returns the most that it uses up of gap or force.
    pub fn predict(&mut self, change: f64) -> f64 {
        let share = change / self.gap;
        self.pending = -change * self.force * (share + 1.0);
        (-share).max(share + 1.0)
    }

    pub fn aim(&mut self, product: f64) {
        self.pending = (product - self.pending) / self.gap;
    }

    /// As [`Side::predict`], for the step that is to be taken.
    pub fn correct(&mut self, change: f64) -> f64 {
        let share = change / self.gap;
        self.pending -= self.force * (share + 1.0);
        -share.min(self.pending / self.force)
    }

    pub fn advance(&mut self, change: f64, length: f64) {
        self.gap += change * length;
        self.force += self.pending * length;
    }
}
