"""Small linear algebra, transforms, dense chains, trees and blocks."""
