mod accuracy;
mod format;
mod keys;
mod paper;
mod properties;
mod spread;
mod support;
