mod accuracy;
mod format;
mod paper;
mod properties;
mod support;
